<!-- The Kafka Streams jobs. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>tidemark.bench</groupId>
    <artifactId>peers</artifactId>
    <version>1</version>
  </parent>
  <artifactId>peers-kafka-streams</artifactId>

  <dependencies>
    <dependency>
      <groupId>tidemark.bench</groupId>
      <artifactId>peers-common</artifactId>
      <version>1</version>
    </dependency>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-streams</artifactId>
      <version>${streams.version}</version>
    </dependency>
  </dependencies>
</project>
